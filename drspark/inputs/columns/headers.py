"""Other names for the columns that several inputs have. Case, spacing and punctuation never matter."""

METER_ID = "meter meter_number meter_no meter_num service_point_id spid usage_point_id"
SAID = "said service_agreement_id service_account_id link_to_lse"
SITE_ID = "site premise_id prem_id premise"
STATION_ID = "station weather_station weather_station_id"
EVENT_ID = "event event_number"
START = "start_time start_date_time start_timestamp start_date begin"
END = "end_time end_date_time end_timestamp end_date"
TIME = "timestamp date_time"
DATE = "day"
LATITUDE = "lat"
LONGITUDE = "lon lng long"
RATE_CODE = "rate rate_schedule tariff"
SECTOR = "customer_class customer_sector"
HOURS = {
    "hour_ending": "he hour_end hr_ending opr_hr",
    "hour_beginning": "hb hour_start hour_starting start_hour",
    "hour": "hr",
}
TIME_ZONE = "tz"
SERIES_TIME_ZONE = f"{TIME_ZONE} utc_offset gmt_offset tz_offset time_zone_offset time_zone_code"
QUALITY = (
    "quality_flag quality_code quality_method data_quality read_quality reading_quality qc qc_flag flag status "
    "read_status reading_status data_status interval_status validation_status vee_status"
)
