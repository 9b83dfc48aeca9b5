"""PyMC's and Bambi's models, translated into NumPyro's. Only these files import PyMC."""
