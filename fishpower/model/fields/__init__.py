"""What a fit with spatial fields says of density: by cell, summed to an index, and its centre."""
