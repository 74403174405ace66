-- Beside pgbench's own tables. Every value follows from its key, so that each response can be checked.
create table author (author_id int primary key, name text not null);
create table article (article_id int primary key, author_id int not null references author, title text not null);
create table comment (comment_id int primary key, article_id int not null references article, body text not null);

insert into author select n, 'author-' || n from generate_series(0, 9999) n;
insert into article select n, n / 5, 'article-' || n from generate_series(0, 49999) n;
insert into comment select n, n / 2, 'comment-' || n from generate_series(0, 99999) n;
create index on article (author_id);
create index on comment (article_id);

create table post (post_id serial primary key, title text not null, rating int not null);
create table reply (reply_id serial primary key, post_id int not null references post, body text not null);
create index on reply (post_id);
