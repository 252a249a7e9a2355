"""What a simulation study shows of Bayes factors: recovery, calibration and power."""
