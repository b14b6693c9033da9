"""`packrank monitor`: one client of the operator socket, feeding a page, Prometheus and MQTT."""
