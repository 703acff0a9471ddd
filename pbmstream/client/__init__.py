"""What other programs use to reach a processor: the Sender, the Subscriber and replay."""
