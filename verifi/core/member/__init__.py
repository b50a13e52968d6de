"""A member's side of a federation: what it checks, what it keeps, and how it judges."""
