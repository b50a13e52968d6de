"""What is signed, and how anyone checks it. It imports nothing of the coordinator or the member."""
