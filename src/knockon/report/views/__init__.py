"""What each analysis says and shows. A view has `title`, `findings`, `figures` and `listings`."""
