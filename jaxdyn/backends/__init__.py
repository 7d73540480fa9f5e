"""Run a loop over many cells quickly. Every choice about devices and XLA is here."""
