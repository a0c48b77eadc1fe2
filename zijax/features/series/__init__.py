"""Time series: lagged columns, INGARCH feedback and Markov switching."""
