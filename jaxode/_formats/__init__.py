"""Files and data frames in, `Data` out."""
