"""Configuration, messages, the leave state machine and signed records. No I/O."""
