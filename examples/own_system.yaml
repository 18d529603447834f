task: own_system.py:task
