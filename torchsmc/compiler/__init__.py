class Compiler:
    def __init__(self, enabled):
        self.enabled = False

    def call(self, key, f, *a):
        return f(*a)
