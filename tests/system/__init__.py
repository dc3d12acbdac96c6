"""One seeded test of the whole system: real servers and our clients, under faults.

| to add       | edit                                                                    |
|--------------|-------------------------------------------------------------------------|
| a flag       | `CHOICES` and `arguments` in flags.py                                   |
| an operation | a function in operations.py; if its effect is new, one in register.py   |
| a fault      | a function in faults/, and its name in faults/__init__.py               |

plan.py has the variables that choose the seed, the length, the flags and the faults.
"""
