"""The server's side of a federation. It takes events and returns actions."""
