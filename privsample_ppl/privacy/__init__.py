"""Notions, bands, guarantees and composition. Public numbers only, and no JAX."""
