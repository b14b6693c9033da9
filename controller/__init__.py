"""What runs on the gateway: pack model, ranking, engines, supervisor and service."""
