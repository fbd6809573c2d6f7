"""Residuals times instruments, by GMM."""
