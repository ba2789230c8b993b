"""The winding of motor_current_bus.toml. Its iron saturates, and u takes effect a sample late."""


class Plant:
    def __init__(self, sample_time):
        self.h, self.current, self.next, self.emf = sample_time, 0.0, 0.0, 0.0

    def disturb(self, name, value):
        self.emf = value

    def measure(self):
        return {"y": self.current, "emf": 0.98 * self.emf}  # The estimate is a little off.

    def advance(self, u):
        voltage, self.next = self.next, u - self.emf
        for _ in range(20):
            inductance = 2e-4 / (1 + (self.current / 25) ** 2)
            self.current += self.h / 20 * (voltage - 0.36 * self.current) / inductance
