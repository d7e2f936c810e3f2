-- What looks wrong in the inventory on each prepared day, by the stations' positions and by that day's traffic.
SELECT day, station_id, issue, corridor, reason
FROM stored.inventory_issues
