"""MQTT connections that never block, queue or grow on their own."""
