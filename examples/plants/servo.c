/* The servo of servo.toml, with dry friction and cogging. servo.py is the same model. */
#include <math.h>

static double dt, angle, speed, current, last;

void plant_init(double sample_time)
{
    dt = sample_time / 20;
    angle = speed = current = last = 0;
}

void plant_measure(double *readings)
{
    readings[0] = angle;
}

void plant_advance(double u)
{
    for (int i = 0; i < 20; i++) { /* u arrives half a sample late. */
        const double drag = 1e-5 * speed + 4e-3 * tanh(speed) + 2e-3 * sin(12 * angle);

        current += dt * ((i < 10 ? last : u) - current) / 1.6e-4;
        speed += dt * (0.038 * current - drag) / 3e-5;
        angle += dt * speed;
    }
    last = u;
}
