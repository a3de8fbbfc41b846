"""How much capacity meets a target."""
