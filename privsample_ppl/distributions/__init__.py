"""φ and its scale, the private distributions, and how clients are evaluated."""
