# One table as R writes it in several ways, and what read.csv makes of a clean file.
source("common.R")
dir.create("files", showWarnings = FALSE)
path <- function(name) file.path("files", name)

cars <- data.frame(
  y = c(1.5, -2.25, NA, 1e-7, 123456.789, 0.1 + 0.2),
  count = c(3L, 100000L, -7L, 0L, 12L, 5L),
  g = c("a b", "say \"hi\" twice", NA, "x,y;z", "it's", "a b"),
  b = c(TRUE, FALSE, NA, TRUE, TRUE, FALSE),
  row.names = c("Mazda RX4", "Fiat 128", "Valiant", "Volvo 142E", "Merc 230", "Datsun")
)
write.csv(cars, path("csv.csv"), row.names = FALSE)
write.csv2(cars, path("csv2.csv"), row.names = FALSE)
write.table(cars, path("table.txt"))
write.table(cars, path("bare.txt"), row.names = FALSE)
write.table(cars, path("tabs.txt"), sep = "\t")
write.table(cars, path("commas.txt"), dec = ",")
foreign::write.dta(transform(cars, g = factor(g, rev(sort(unique(g))))), path("stata.dta"))

writeLines(c(
  "padded,signed,powers,edges,short,words,sex,answer,point,huge,nothing,inches",
  "007,+1,1e3,Inf,T,true,F,N/A,1.234,12345678901234567890,,5\u2033",
  "010,-2,1.5E-3,-Inf,F,false,M,null,2.345,3,NA,6\u2033",
  "\"12\",3,.5,NaN,NA,true,F,None,3.456,4,,#7",
  "0,4,5.,1e-320,T,false,M,yes,4.567,5,,8"
), path("clean.csv"))
described <- function(table) lapply(table, function(column) {
  list(class = class(column), values = if (is.numeric(column)) sprintf("%.17g", column) else column)
})
store(list(cars = described(read.csv(path("csv.csv"))), rows = rownames(cars),
           levels = levels(foreign::read.dta(path("stata.dta"))$g),
           clean = described(read.csv(path("clean.csv")))), "files")
