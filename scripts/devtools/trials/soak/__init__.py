"""One server with every feature on, watched for growth."""
