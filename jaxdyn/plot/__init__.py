"""Dataset in, matplotlib out. Every plot takes an optional `ax`, and returns its main axes."""
