"""What every measure needs: servers, input topics, metered processes and the check of results."""
