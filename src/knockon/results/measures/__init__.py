"""Tables and figures that several analyses share."""
