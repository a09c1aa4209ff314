"""What a fit takes from the data when it is not told: the model, its resolution and the delay."""
