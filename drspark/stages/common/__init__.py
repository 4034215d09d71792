"""What several stages need: the study's context, blocks of meters, who takes part, sums and fingerprints."""
