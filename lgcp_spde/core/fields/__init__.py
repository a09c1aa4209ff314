"""The latent field, its components and their precisions."""
