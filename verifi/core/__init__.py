"""The rules of leaving and of the verdict. It imports no PyTorch, Flower, gRPC or SQLite, and does no I/O."""
