# Writes the R files that tests/tables/formats/test_r_files.py reads. Run it in this folder.
# It needs haven, hms, bit64 and data.table. The classes of other packages are built from their attributes.
d <- data.frame(id = 1:3)
d$coded <- haven::labelled_spss(c(10, 999, NA), c(unknown = 999), na_values = 999)
d$ranged <- haven::labelled_spss(c(10L, -9L, NA), na_range = c(-Inf, -1))
d$tagged <- c(10, haven::tagged_na("a"), NA)
d$gear <- haven::labelled(c(1, 2, 1), c(OTB = 1, GNS = 2, lost = haven::tagged_na("a")))
d$port <- haven::labelled_spss(c("a", "b", "x"), c(Alta = "a", Bergen = "b"), na_values = "x")
d$from_doubles <- as.character(c(1e5, 0.1 + 0.2, NA))
d$from_integers <- as.character(c(100000L, NA, 7L))
d$from_sequence <- as.character(11:13)
d$falling <- 3:1
d$sorted <- sort(c(3.5, 1.5, 2.5))
d$scaled <- scale(c(10, 20, 30))
d$long <- bit64::as.integer64(c("9007199254740993", NA, "1"))
d$hms <- hms::hms(hours = c(1.5, 36.5, NA))
d$itime <- data.table::as.ITime(c("01:30", "12:00", NA))
d$idate <- data.table::as.IDate(c("2019-01-01", "2020-12-31", NA))
d$parts <- strptime(c("2019-01-01 00:30", "2020-12-31 23:30", NA), "%Y-%m-%d %H:%M", tz = "Europe/Oslo")
Period <- setClass("Period", contains = "numeric", slots = c(
  year = "numeric", month = "numeric", day = "numeric", hour = "numeric", minute = "numeric"))
period <- function(month) {
  Period(c(0, 1800, NA), year = rep(0, 3), month = month, day = c(0, 1, NA), hour = c(1, 12, NA), minute = c(30, 0, NA))
}
d$period <- period(c(0, 0, NA))
d$months <- period(c(1, 0, NA))
d$duration <- structure(c(5400, 131400, NA), class = "Duration")
d$chron_times <- structure(c(1.5, 36.5, NA) / 24, class = "times")
d$chron_dates <- structure(c(0, 730, NA), origin = c(month = 1, day = 1, year = 2019), class = c("dates", "times"))
d$strange <- structure(1:3, class = "tidal_cycles")
d$wide <- matrix(1:6, 3)
d$bytes <- as.raw(1:3)
Sys.setenv(TZ = "Europe/Oslo")
d$midnight <- as.POSIXct(c("2019-01-01", "2020-07-01", NA))
d$moment <- as.POSIXct(c("2019-01-01 06:10", "2020-07-01 19:45", NA))
saveRDS(d, "r_classes.rds")

bytes <- as.raw(1:3)
place <- new.env()
hauls <- data.frame(id = 1:3)
save(place, bytes, hauls, file = "r_workspace.RData")
ids <- 1:1000000000
save(hauls, ids, file = "r_oversized.RData")
