"""The kinds of likelihood, each as ℓ with three derivatives."""
