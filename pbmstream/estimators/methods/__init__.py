"""The methods, which put the other packages' steps in order, and the interface that they meet.

`selection` picks one by name. `integration` combines the frames that they have refined.
"""
