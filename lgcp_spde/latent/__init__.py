"""The kinds of latent component."""
