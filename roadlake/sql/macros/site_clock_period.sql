-- For `local_time()`: the position of a moment's period in the lists of changes and offsets.
CREATE MACRO site_clock_period(moment) AS
    1 + least(greatest(epoch_us(moment::TIMESTAMPTZ) // 1000000, 0), 4102444800) // site_clock_period_s()
