"""What all traced code builds on: the record, the orbit, its frame, and dense output."""
