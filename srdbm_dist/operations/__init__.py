"""Commands that inspect and manage work: status, logs, cancel, sync and doctor."""
