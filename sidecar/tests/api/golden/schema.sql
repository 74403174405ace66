create type stage as enum ('draft', 'final');
create table genre (name text primary key);
create table author (id serial primary key, name text not null unique, karma int not null default 0);
create table article (
    id serial primary key, author_id int references author, title text not null,
    published boolean not null default false, meta jsonb, tags text[], written date, stage stage,
    genre text references genre
);
create index on article (id) where stage = 'draft';
create schema ext;
create extension citext schema ext;
create table login (mail ext.citext primary key);
create table invoice (id int primary key, total int not null, sealed boolean not null default false);
create table visit (day date, hits int, primary key (day)) partition by range (day);
create table visit_rest partition of visit default;
create view busy_author as select * from author where karma > 1;

create function search(phrase text) returns setof article stable language sql
    as $$ select * from article where title like phrase $$;
create function shout(a article) returns text stable language sql as $$ select upper(a.title) $$;
create function promote(who int) returns setof author language sql
    as $$ update author set karma = karma + 1 where id = who returning * $$;
create table log (owner int);
create function divert() returns trigger language plpgsql as $$ begin return null; end $$;
create trigger divert before insert on log for each row execute function divert();

insert into genre values ('essay'), ('poem');
insert into author (name, karma) values ('Ada', 3), ('Bo', 1);
insert into article (author_id, title) values (1, 'one'), (2, 'two');
insert into invoice values (1, 10);
