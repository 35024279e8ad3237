mod admission;
mod host;
mod table;
mod traffic;
