"""The colours of pages and charts, by name: each in the light scheme, and in the dark one."""

PALETTE = {
    "ink": ("#1c2330", "#e6e9ef"),
    "faint": ("#5d6778", "#a2abbb"),
    "line": ("#dde1e8", "#323a48"),
    "paper": ("#fffffe", "#14181f"),
    "blue": ("#1668c1", "#6cb2ff"),
    "orange": ("#c25a00", "#ffa552"),
    "green": ("#0f7b52", "#4fd1a0"),
    "purple": ("#8250c4", "#c3a0ff"),
    "red": ("#c22f3d", "#ff8089"),
    "gold": ("#8a6d00", "#e8cb58"),
}
