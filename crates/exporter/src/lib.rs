//! Sends a stream to the console, files, Delta Lake, PostgreSQL or a webhook.
