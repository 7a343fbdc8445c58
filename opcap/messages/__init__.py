"""What opcap says to its user: errors with their exit codes, warnings with their codes, and pieces of both."""
