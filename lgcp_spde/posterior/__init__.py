"""What a result says: tables, draws, predictions, forecasts and scores."""
