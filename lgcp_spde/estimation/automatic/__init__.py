"""What a fit takes from the data when it is not told: the mesh, the knots and the delay."""
