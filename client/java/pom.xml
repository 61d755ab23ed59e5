<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
         xsi:schemaLocation="http://maven.apache.org/POM/4.0.0 http://maven.apache.org/xsd/maven-4.0.0.xsd">
  <modelVersion>4.0.0</modelVersion>

  <groupId>snowflaked</groupId>
  <artifactId>snowflaked-client</artifactId>
  <version>1.2.0</version>
  <name>snowflaked client</name>
  <description>64-bit, time-ordered IDs, counters and hash-ring lookups from snowflaked, with failover.</description>

  <properties>
    <maven.compiler.release>11</maven.compiler.release>
    <project.build.sourceEncoding>UTF-8</project.build.sourceEncoding>
    <idl>${project.basedir}/../../idl/snowflake.thrift</idl>
    <stubs>${project.build.directory}/generated-sources/thrift</stubs>
    <!-- The code from a much newer thrift compiler needs a libthrift of its own version. -->
    <thrift.version>0.16.0</thrift.version>
    <surefire.version>2.22.2</surefire.version>
  </properties>

  <dependencies>
    <dependency>
      <groupId>org.apache.thrift</groupId>
      <artifactId>libthrift</artifactId>
      <version>${thrift.version}</version>
      <exclusions>
        <!-- Its HTTP client and servlet are not used. -->
        <exclusion>
          <groupId>*</groupId>
          <artifactId>*</artifactId>
        </exclusion>
      </exclusions>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-api</artifactId>
      <version>1.7.32</version>
    </dependency>
    <dependency>
      <groupId>junit</groupId>
      <artifactId>junit</artifactId>
      <version>4.13.2</version>
      <scope>test</scope>
    </dependency>
  </dependencies>

  <build>
    <directory>.build/target</directory>
    <plugins>
      <!-- The stubs get a package of their own, so that they cannot collide with an application's. -->
      <plugin>
        <artifactId>maven-antrun-plugin</artifactId>
        <version>3.1.0</version>
        <executions>
          <execution>
            <phase>generate-sources</phase>
            <goals>
              <goal>run</goal>
            </goals>
            <configuration>
              <target>
                <copy file="${idl}" todir="${stubs}">
                  <filterchain>
                    <replacestring from="namespace java snowflaked" to="namespace java snowflaked.client.internal.thrift"/>
                  </filterchain>
                </copy>
                <apply executable="thrift" failonerror="true" dest="${stubs}">
                  <arg value="--gen"/>
                  <arg value="java:generated_annotations=suppress"/>
                  <arg value="-out"/>
                  <arg file="${stubs}"/>
                  <fileset file="${stubs}/snowflake.thrift"/>
                  <mergemapper to="snowflaked/client/internal/thrift/Snowflaked.java"/>
                </apply>
              </target>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <groupId>org.codehaus.mojo</groupId>
        <artifactId>build-helper-maven-plugin</artifactId>
        <version>3.3.0</version>
        <executions>
          <execution>
            <goals>
              <goal>add-source</goal>
            </goals>
            <configuration>
              <sources>
                <source>${stubs}</source>
              </sources>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <artifactId>maven-resources-plugin</artifactId>
        <version>3.3.0</version>
      </plugin>
      <plugin>
        <artifactId>maven-compiler-plugin</artifactId>
        <version>3.10.1</version>
        <executions>
          <execution>
            <id>default-compile</id>
            <configuration>
              <showWarnings>true</showWarnings>
              <compilerArgs>
                <!-- The default links each concatenation at its first use, which would delay the first failover. -->
                <arg>-XDstringConcat=inline</arg>
                <arg>-Xlint:all,-path</arg>
                <arg>-Xdoclint:all/protected</arg>
                <arg>-Xdoclint/package:snowflaked.client</arg>
              </compilerArgs>
            </configuration>
          </execution>
        </executions>
      </plugin>
      <plugin>
        <artifactId>maven-surefire-plugin</artifactId>
        <version>${surefire.version}</version>
      </plugin>
      <plugin>
        <artifactId>maven-jar-plugin</artifactId>
        <version>3.3.0</version>
        <configuration>
          <archive>
            <manifestEntries>
              <Automatic-Module-Name>snowflaked.client</Automatic-Module-Name>
            </manifestEntries>
          </archive>
        </configuration>
      </plugin>
      <plugin>
        <artifactId>maven-install-plugin</artifactId>
        <version>3.1.0</version>
      </plugin>
    </plugins>
  </build>
</project>
