"""Messages, threads and jobs, parameter transforms and types."""
