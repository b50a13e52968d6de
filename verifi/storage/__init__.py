"""State folders and files, for the server and the client alike."""
