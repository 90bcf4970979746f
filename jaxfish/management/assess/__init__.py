"""From the samples of the last years to an estimate of the stock."""
