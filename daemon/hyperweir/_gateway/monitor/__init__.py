"""What the gateway says of itself: stats, health and exports."""
