-- What each stored method fitted to a corridor's day: wave speeds, diagrams, noise, and the factors on its error bars.
SELECT day, corridor, method, parameter, milepost, value
FROM stored.corridor_parameters
