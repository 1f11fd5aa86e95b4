"""What each analysis says and shows. A view has `TITLE`, `findings`, `figures` and `listings`."""
