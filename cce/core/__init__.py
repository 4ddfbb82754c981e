"""What every stage uses: arrays, coordinates, checked options, notes and the names of terms."""
