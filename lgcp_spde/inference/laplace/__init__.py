"""The Laplace approximation over the latent vector."""
