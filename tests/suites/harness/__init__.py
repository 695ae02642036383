"""What the suites share: the servers, the policy and the report. It needs only the standard library."""
