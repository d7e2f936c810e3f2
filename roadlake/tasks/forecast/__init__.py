"""What the steps `train` and `forecast` and the command `roadlake forecast` share."""
