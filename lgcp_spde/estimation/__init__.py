"""From a table to a result: the engine's fit, with uncertain times and marks around it."""
