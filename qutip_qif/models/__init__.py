"""What is driven: the ideal qubit, the transmon and the NV centre."""
